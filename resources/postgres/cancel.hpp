#pragma once

#include <libpq-fe.h>

#include <functional>

namespace troth::postgres {

/// A call that asks the server to cancel the connection's running statement, and says whether the request
/// arrived. It blocks, may be made again and on any thread, and may outlive the connection.
///
/// From libpq 17, the request is encrypted and verified as the connection was, and the call gives up on a
/// silent server. Before that, it goes in the clear, and only TCP's own timeouts end the call.
[[nodiscard]] std::function<bool()> canceller_of(PGconn* connection);

}  // namespace troth::postgres
