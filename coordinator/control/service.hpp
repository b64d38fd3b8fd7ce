#pragma once

// The requests of the troth command. The same code answers them in the command's own process, and in a
// running application behind its control socket.
//
// A request has "version", "action" and that action's fields. An answer has "error" and "kind", or else
// "report", "history", "running" and "inherited_runs". One about a "queue" has "topics" or "moved".

#include "coordinator/control/context.hpp"
#include "coordinator/control/report_json.hpp"

#include <troth/task.hpp>

#include <functional>

namespace troth::control {

inline constexpr int protocol_version = 1;

/// Gets the steps of recovery that are done and known, several times a second, also when nothing moves.
using OnProgress = std::function<void(std::size_t done, std::size_t total)>;

/// Does not throw.
Task<Json> answer(const Context& context, const Json& request, const OnProgress& on_progress);

}  // namespace troth::control
