#pragma once

// The text for people. It is made from what --json prints, so that the two cannot disagree.

#include "tools/troth/client.hpp"

namespace troth::command {

[[nodiscard]] std::string render_status(const Json& report);
[[nodiscard]] std::string render_recovery(const Json& report);
[[nodiscard]] std::string render_dry_run(const Json& report);
[[nodiscard]] std::string render_transaction(const Json& transaction);
[[nodiscard]] std::string render_history(const Json& history);
[[nodiscard]] std::string render_outboxes(const Json& outboxes);
[[nodiscard]] std::string render_queues(const Json& queues);
[[nodiscard]] std::string render_checks(const Json& checks);

}  // namespace troth::command
