#pragma once

#include "resources/postgres/server.hpp"
#include "resources/postgres/traces.hpp"
#include "resources/sql/branch.hpp"

namespace troth::postgres {

/// The end of a branch that is prepared: PREPARE TRANSACTION, and then its commit or rollback.
class TwoPhase {
 public:
  TwoPhase(Server& server, Tenure& tenure, Exchange& exchange, const Traces& traces)
      : server_(server), tenure_(tenure), exchange_(exchange), traces_(traces) {}

  /// Whether the deferred statements may travel with the PREPARE.
  [[nodiscard]] bool can_carry_deferred() const;
  Task<sql::Vote> prepare();

  // The rest is for a branch that the server has prepared.

  [[nodiscard]] const std::string& receipt() const { return participant_.receipt; }
  Task<StepResult> finish(Ending ending, Limits limits);
  /// For one that the server no longer has. It needs no connection.
  Task<Ending> look_up(Ending intent);

 private:
  [[nodiscard]] Connection& connection() const { return tenure_.connection<Connection>(); }
  [[nodiscard]] std::string tag() const { return sql::tag_of(tenure_.context().xid.transaction.run); }
  [[nodiscard]] bool has_label() const;
  [[nodiscard]] StepResult explained(const StepResult& failure, const Exchange::Trip& trip,
                                     std::size_t step) const;

  Server& server_;
  Tenure& tenure_;
  Exchange& exchange_;
  const Traces& traces_;
  Seal seal_;
  Participant participant_;
  Semaphore::Permit pin_;
};

}  // namespace troth::postgres
