import { listen } from "./controls.js";
import { $ } from "./dom.js";
import { showLive } from "./live.js";
import { showResult } from "./saved.js";

const result = JSON.parse($("scene").textContent);
listen();
if (result) showResult(result);
else showLive();
