// Stands for outbox_commands.cpp in a build that has no outbox.

#include "tools/troth/commands.hpp"
#include "tools/troth/render.hpp"

namespace troth::command {

ChecksByResource check_for_strays(const Manager& /*manager*/) { return {}; }

Output show_outboxes(const config::Plan& /*plan*/, const Arguments& /*arguments*/) {
  return {0, {{"outboxes", Json::array()}, {"strays", Json::array()}}, render_outboxes(Json::array())};
}

Output retry(const config::Plan& /*plan*/, const Arguments& /*arguments*/) {
  throw IllegalState{"this build of troth has no outbox\nhint: build Troth with -DTROTH_OUTBOX=ON"};
}

Output drop(const config::Plan& plan, const Arguments& arguments) { return retry(plan, arguments); }

}  // namespace troth::command
