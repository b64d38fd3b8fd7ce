#pragma once

#include "config/plan.hpp"
#include "coordinator/control/service.hpp"

namespace troth::command {

using control::Json;

/// Has a request answered: by the application that holds the journal, or else in this process.
/// Throws IllegalState for a refusal, and another Error if there is no answer.
[[nodiscard]] Json ask(
    const config::Plan& plan, Json request,
    const control::OnProgress& on_progress = [](std::size_t, std::size_t) {});

}  // namespace troth::command
