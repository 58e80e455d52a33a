# Keys, identities, webhooks and schedules: see docs/reference/settings.md. Write a secret as ${NAME}, and put NAME in the Secret.
keys: []
