# CONFIG_FILE under Compose: see docs/reference/settings.md. Write a secret as ${NAME}, and put NAME in .env.
keys: []
