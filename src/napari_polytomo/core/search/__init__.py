"""The search for poses and its verdict, whatever the object is."""
