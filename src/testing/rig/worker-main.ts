// The entry point of a `Peer`'s process.
import { serve } from './worker.ts';

serve();
