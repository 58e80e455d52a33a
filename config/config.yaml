# Compose mounts this file as CONFIG_FILE: see docs/reference/settings.md.
# Write a secret as ${NAME}, and set NAME in .env.
keys: []
