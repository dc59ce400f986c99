"""What real projections need before any method runs. `pipeline` applies them in order."""
