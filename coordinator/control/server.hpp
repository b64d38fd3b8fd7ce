#pragma once

namespace troth::detail {
class Runtime;
}

namespace troth::control {

/// Answers the troth command from the background thread, if the journal has a folder. If it cannot, it logs
/// why.
void start_server(detail::Runtime& runtime);

}  // namespace troth::control
