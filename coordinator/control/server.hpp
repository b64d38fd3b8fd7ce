#pragma once

#include <filesystem>

namespace troth::detail {
class Runtime;
}

namespace troth::control {

/// Answers the troth command from the background thread, on a socket in that folder. If it cannot, it logs
/// why.
void start_server(detail::Runtime& runtime, const std::filesystem::path& folder);

}  // namespace troth::control
