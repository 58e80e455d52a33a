import type { TargetedSubmitEvent, VNode } from 'preact';
import { forgetKey, key, keyPrompt, setKey } from './api/connection.js';
import { Modal } from './ui/modal.js';

function submit(event: TargetedSubmitEvent<HTMLFormElement>): void {
  event.preventDefault();
  setKey((new FormData(event.currentTarget).get('key') as string).trim());
}

export function KeyButton(): VNode | null {
  const isDismissed = keyPrompt.value === 'dismissed';
  if (key.value === null && !isDismissed) return null;
  return (
    <button class="quiet" onClick={() => (keyPrompt.value = isDismissed ? 'missing' : 'change')}>
      {key.value === null ? 'Enter key' : 'Change key'}
    </button>
  );
}

export function KeyDialog(): VNode | null {
  const prompt = keyPrompt.value;
  if (!prompt || prompt === 'dismissed') return null;
  return (
    <Modal
      title={prompt === 'change' ? 'Use another key' : 'This gateway needs a key'}
      onClose={() => (keyPrompt.value = prompt === 'change' ? undefined : 'dismissed')}
    >
      <form onSubmit={submit}>
        <label>
          API key or token
          <input name="key" type="password" autocomplete="off" pattern="\s*[!-~]+\s*" required />
        </label>
        {prompt === 'refused' && (
          <p class="bad" role="alert">
            That key was refused.
          </p>
        )}
        <p class="note">The key is stored only in this tab, and is sent only to this gateway.</p>
        <div class="row">
          <button class="primary">Continue</button>
          {key.value !== null && (
            <button type="button" onClick={forgetKey}>
              Forget key
            </button>
          )}
        </div>
      </form>
    </Modal>
  );
}
