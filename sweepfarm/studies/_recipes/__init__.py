"""The jobs that the commands build from their flags."""
