"""What only the bundles and programs of earlier releases need. `names` leads their imports here."""
