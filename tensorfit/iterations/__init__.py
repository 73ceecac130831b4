"""The iterations, as functions of a scaled system and a monitor. Internal."""
