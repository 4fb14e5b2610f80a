"""The explorer: the Shiny application that `s2z app` serves."""
