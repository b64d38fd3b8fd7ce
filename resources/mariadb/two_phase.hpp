#pragma once

#include "resources/mariadb/exchange.hpp"
#include "resources/mariadb/server.hpp"
#include "resources/mariadb/writes.hpp"
#include "resources/sql/branch.hpp"

namespace troth::mariadb {

/// The end of a branch that is prepared: XA PREPARE, and then its commit or rollback.
class TwoPhase {
 public:
  TwoPhase(Server& server, sql::Tenure& tenure, Exchange& exchange, Writes& writes)
      : server_(server), tenure_(tenure), exchange_(exchange), writes_(writes) {}

  Task<sql::Vote> prepare();
  Task<sql::StepResult> finish(Ending ending, Limits limits);
  /// As the reply to `finish` had it.
  [[nodiscard]] Ending ending() const { return ending_; }

 private:
  [[nodiscard]] Connection& connection() const { return tenure_.connection<Connection>(); }
  [[nodiscard]] std::string preparation(bool counts_engines) const;
  [[nodiscard]] std::exception_ptr objection_in(const Reply& reply, bool must_be_logged);
  Task<sql::Vote> vote_by_warnings();

  Server& server_;
  sql::Tenure& tenure_;
  Exchange& exchange_;
  Writes& writes_;
  Ending ending_ = Ending::unknown;
  bool detaches_ = false;  // On MariaDB, as a part of its prepare.
};

}  // namespace troth::mariadb
