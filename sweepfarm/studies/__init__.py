"""The built-in studies: thin adaptors from the finance code to the farm."""
