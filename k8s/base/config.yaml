# The config file, for keys, identities, webhooks and schedules: see docs/reference/settings.md.
# Write a secret as ${NAME}, and set NAME in the Secret.
keys: []
