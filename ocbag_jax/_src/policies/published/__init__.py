"""The field's rules for independent designs, as published. They select the lowest sample mean."""
