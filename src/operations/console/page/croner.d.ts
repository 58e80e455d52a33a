// The gateway serves its own copy of croner, so that the preview always computes the same times as the scheduler.
export { Cron } from 'croner';
