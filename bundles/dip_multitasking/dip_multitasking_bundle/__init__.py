"""DIP multitasking: dynamic MRI by a network that is fitted to the one scan."""
