export const inMs = (ms) => new Date(Date.now() + ms).toISOString();
export const IN_A_DECADE = inMs(3650 * 86_400_000);
export const EVERY_SECOND = '* * * * * *';

export const pathOf = (name, rest = '') => `/v1/schedules/${encodeURIComponent(name)}${rest}`;

/** Saves a schedule. The message body is the schedule's name, unless `fields` sets another message. */
export const save = (gateway, name, fields) => gateway.put(pathOf(name), { message: { body: name }, ...fields });

export const runsOf = (gateway, name) => async () => (await gateway.get(pathOf(name, '/runs?limit=500'))).body.items;

/** Returns the tick time from a scheduled message's id, in ms since the epoch. */
export const tickOf = ({ messageId }) => Date.parse(messageId.split('@').at(-1));
