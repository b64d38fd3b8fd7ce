#pragma once

#include "coordinator/control/socket.hpp"

namespace troth::detail {
class Runtime;
}

namespace troth::control {

/// Answers the troth command from the background thread. If it cannot, it logs why.
void start_server(detail::Runtime& runtime, const Address& address);

}  // namespace troth::control
