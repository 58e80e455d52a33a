import type { VNode } from 'preact';
import { useBroker } from '../api/broker-state.js';
import { gateway, type Schemas } from '../api/connection.js';
import { useReading } from '../api/reading.js';
import { Button, type Outcome, useAction, Verdict } from '../ui/action.js';
import { Field, useForm } from '../ui/form.js';
import { facts } from '../ui/format.js';
import { Shown } from '../ui/panel.js';

export function Controls({ queue }: { queue: string }): VNode {
  const { about } = useBroker();
  const action = useAction();
  const controls = useReading(2000, (hopgate, signal) => hopgate.queue(queue).controls({ signal }));
  const form = useForm({ rate: String(controls.data?.ratePerSecond ?? '') });
  const change = (request: Schemas['ControlsRequest']): Promise<Schemas['Controls']> =>
    gateway()
      .queue(queue)
      .setControls(request)
      .finally(() => controls.refresh());

  const setPaused = async (paused: boolean): Promise<Outcome> => {
    if ((await change({ paused })).paused !== paused) return ['warn', 'Still paused, because CONFIG_FILE pauses it.'];
    return ['good', paused ? 'Paused. AMQP consumers are not affected.' : 'Resumed.'];
  };
  const setRate = async (): Promise<Outcome> => {
    const wanted = form.values.rate === '' ? null : Number(form.values.rate);
    const { ratePerSecond = null } = await change({ ratePerSecond: wanted });
    form.reset();
    if (ratePerSecond !== wanted)
      return ['warn', `The rate is still ${ratePerSecond} per second, because CONFIG_FILE sets it.`];
    return ['good', wanted === null ? 'The rate limit is removed.' : `Limited to ${wanted} per second.`];
  };

  return (
    <>
      <h3>Deliveries</h3>
      <Shown reading={controls}>
        {({ paused, ratePerSecond, orderBy }) => (
          <div class="heading">
            <span class={paused ? 'pill warn' : 'pill good'}>{paused ? 'paused' : 'not paused'}</span>
            <p class="note">
              {facts(
                ratePerSecond ? `at most ${ratePerSecond} per second` : 'no rate limit',
                orderBy && `ordered by ${orderBy}`,
              )}
            </p>
            {about?.hasDatabase && (
              <form class="row">
                <Button action={action} onPress={() => setPaused(!paused)}>
                  {paused ? 'Resume' : 'Pause'}
                </Button>
                <Field
                  label="Rate, per second"
                  size="narrow"
                  type="number"
                  min={0}
                  step="any"
                  placeholder="No limit"
                  {...form.bind('rate')}
                />
                <Button action={action} submits onPress={setRate}>
                  Set rate
                </Button>
              </form>
            )}
          </div>
        )}
      </Shown>
      <Verdict outcome={action.outcome} />
    </>
  );
}
