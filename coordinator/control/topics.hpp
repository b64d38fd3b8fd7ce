#pragma once

// `troth topics` and `troth requeue`. A topic is named as `printable` gives it.

#include "coordinator/control/interventions.hpp"
#include "coordinator/control/report_json.hpp"

namespace troth::control {

/// Each topic of that resource, with its "waiting" and "dead" messages.
Task<Json> list_topics(const Context& context, std::string resource);

/// With no topic, it moves the dead letters of all. Says how many.
Task<std::uint64_t> requeue(const Context& context, std::string resource, std::optional<std::string> topic,
                            const Warrant& warrant);

}  // namespace troth::control
