"""What the decorators for equations, methods and measures have in common."""
