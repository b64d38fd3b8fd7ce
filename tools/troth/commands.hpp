#pragma once

#include "tools/troth/client.hpp"

namespace troth::command {

struct Arguments {
  std::string id;
  std::string resource;
  std::string reason;
  double wait_seconds = 0;
  bool dry_run = false;
  bool commit = false;
  bool rollback = false;
  bool all = false;
  bool force = false;
  bool yes = false;
};

struct Output {
  int exit_code;
  Json json;
  std::string text;
};

using Command = Output (*)(const config::Plan& plan, const Arguments& arguments);

Output status(const config::Plan& plan, const Arguments& arguments);
Output show(const config::Plan& plan, const Arguments& arguments);
Output recover(const config::Plan& plan, const Arguments& arguments);
Output resolve(const config::Plan& plan, const Arguments& arguments);
Output forget(const config::Plan& plan, const Arguments& arguments);
Output confirm_move(const config::Plan& plan, const Arguments& arguments);
Output history(const config::Plan& plan, const Arguments& arguments);
Output schema(const config::Plan& plan, const Arguments& arguments);
Output doctor(const config::Plan& plan, const Arguments& arguments);

// outbox_commands.cpp, or no_outbox.cpp
using ChecksByResource = std::vector<std::pair<std::string, Check>>;
[[nodiscard]] ChecksByResource check_for_strays(const Manager& manager);
Output show_outboxes(const config::Plan& plan, const Arguments& arguments);
Output retry(const config::Plan& plan, const Arguments& arguments);
Output drop(const config::Plan& plan, const Arguments& arguments);

// queue_commands.cpp
Output topics(const config::Plan& plan, const Arguments& arguments);
Output requeue(const config::Plan& plan, const Arguments& arguments);

}  // namespace troth::command
