// The household's controllable devices, and who limits them.

import { $, fill, make } from "./dom.js";
import { moment, watts } from "./format.js";
import { hasMovedOut, home } from "./home.js";
import { t } from "./language.js";

// The site's own parties have technical names. The operator has chosen all others.
export function partyName(id) {
  return ["concentrator", "admin"].includes(id) ? t("party.operator") : id;
}

// `setting` is "on", "off" or "limit".
export function settingText(setting, limitW) {
  return t(`setting.${setting}`, { power: setting === "limit" && watts(String(limitW)) });
}

function stateOf({ id, command }) {
  if (!command) return t("devices.free", { device: id });
  return t(command.confirmed ? "devices.controlled" : "devices.pending", {
    device: id,
    setting: settingText(command.setting, command.limit_w),
    until: moment(command.until),
    who: partyName(command.issuer),
  });
}

export function showDevices() {
  $("devices-card").hidden = !home.devices.length || hasMovedOut();
  fill($("devices"), home.devices.map((device) => make("li", stateOf(device))));
}
