#pragma once

#include "resources/postgres/exchange.hpp"
#include "resources/postgres/sql_text.hpp"

#include <troth/database.hpp>

namespace troth::postgres {

/// What the user's statements and Troth's own may have done to the session, and the requests that keep that
/// from each other and from the next borrower. There is no I/O here.
class Traces {
 public:
  /// The most that the user has run. Even a plain statement can call code, through a view or a trigger.
  enum class Ran { nothing, plain_statements, anything };

  Traces(Tenure& tenure, const Exchange& exchange) : tenure_(tenure), exchange_(exchange) {}

  /// Fails the branch if the statement would see what one of Troth's own has left.
  void note_statement(const Reading& reading);
  void note_own_statement(Database::Numbering numbering);
  void note_loan() { ran_ = Ran::anything; }

  [[nodiscard]] Ran ran() const { return ran_; }
  /// Whether a statement has asked for fewer rights than the connection has.
  [[nodiscard]] bool is_restricted() const { return rights_ == Rights::restricted; }

  /// Adds a statement of Troth's own, with the connection's rights. Gives its place.
  std::size_t add_own(std::vector<Request>& batch, Statement statement) const;
  /// What must follow the end of the transaction in the same round trip. It may be nothing.
  void add_sweep(std::vector<Request>& batch, Sweep::After after) const;
  /// An error skips that sweep, and a pooler then takes the session back as it is.
  void add_sweep_for_an_error(std::vector<Request>& batch, Sweep::After after) const;

 private:
  enum class Rights { whole, restricted };
  /// Whose statement was the last that may have used a sequence.
  enum class LastDraw { users, troths };

  [[nodiscard]] Connection& connection() const { return tenure_.connection<Connection>(); }
  [[nodiscard]] bool may_have_run_code() const;

  Tenure& tenure_;
  const Exchange& exchange_;
  Ran ran_ = Ran::nothing;
  Rights rights_ = Rights::whole;
  LastDraw last_draw_ = LastDraw::users;
};

}  // namespace troth::postgres
