// The limits that a grid operator or a plant controller has put on the whole site.

import { byId, element, setChildren } from "./dom.js";
import { duration, isLive, power } from "./words.js";

const QUANTITIES = {
  generation_w: ["Generation at most", "W"],
  export_w: ["Export at most", "W"],
  source_q_var: ["Q at the source", "var"],
  fleet_q_var: ["Q of the fleet", "var"],
};

export function showLimits(coordinator) {
  const limits = coordinator?.telemetry?.limits ?? [];
  const isCurrent = Boolean(coordinator) && isLive(coordinator);
  byId("standby").hidden = !(isCurrent && coordinator.telemetry.standby);
  byId("limits-card").hidden = !limits.length;
  setChildren(byId("limits"), ...limits.toSorted((a, b) => b.binding - a.binding).map((limit) => {
    const [what, unit] = QUANTITIES[limit.quantity];
    const lifetime = limit.expires_in_s == null ? "no expiry" : `${duration(limit.expires_in_s)} left`;
    const facts = [`from ${limit.source}`, isCurrent ? lifetime : "last known", ...(limit.binding ? [] : ["another limit wins"])];
    return element("li", "",
      element("b", isCurrent && limit.binding ? "warn" : "muted", `${what} ${power(limit.value, unit)}`), " ",
      element("span", "why", facts.join(", ")));
  }));
}
