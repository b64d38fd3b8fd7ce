#pragma once

// How Troth learns of a write to a foreign table, which gets no transaction id.

#include "resources/postgres/exchange.hpp"
#include "resources/postgres/server.hpp"

namespace troth::postgres {

/// For an open transaction. It fires the deferred triggers that may yet make one.
Task<Footprint::Foreign> look_for_foreign_writes(Exchange& exchange, const Tenure& tenure);

/// For a statement whose commit has failed. Its locks are gone, so they no longer show what it wrote.
Task<bool> may_have_committed_abroad(Server& server, const Reply& error);

}  // namespace troth::postgres
