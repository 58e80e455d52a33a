import { render } from 'preact';
import { App } from './app.js';
import { ignoreRepeats } from './ui/action.js';

ignoreRepeats();
render(<App />, document.body);
