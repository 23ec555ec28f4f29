"""All knowledge of what earlier releases stored. `import sidefill` loads this file."""
