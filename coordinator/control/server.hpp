#pragma once

#include "coordinator/control/context.hpp"
#include "coordinator/control/socket.hpp"

namespace troth::control {

/// Answers the troth command from the background thread. If it cannot, it logs why.
void start_server(const Context& context, const Address& address, Errands& background, const Log& log);

}  // namespace troth::control
