"""The web page in Chromium. It is a package so that its browser closes before other tests run."""
