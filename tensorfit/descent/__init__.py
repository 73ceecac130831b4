"""The Riemannian descent loop and its direction rules."""
