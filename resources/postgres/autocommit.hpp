#pragma once

#include "resources/postgres/server.hpp"
#include "resources/postgres/traces.hpp"

namespace troth::postgres {

enum class Author { user, troth };

/// The statements of a scope that has no transaction. Each is a durable step.
class Autocommit {
 public:
  Autocommit(Server& server, Tenure& tenure, const Traces& traces)
      : server_(server), tenure_(tenure), traces_(traces) {}

  Task<Reply> run(Statement statement, Reading reading, Author author);
  /// Troth cannot put the borrower's statements in blocks.
  Task<> set_modes_for_a_loan();

 private:
  enum class Mode {
    each_alone,
    held,  ///< One transaction keeps a pooler's session read-only, and has all the statements.
  };
  /// The transaction that a statement runs in.
  enum class Frame {
    implicit,
    taken_over,  ///< A later BEGIN takes it over, since a sweep can follow only a commit that is spelled out.
    block,
  };
  struct Script {
    Frame frame;
    std::vector<Request> requests{};
    std::size_t statement = 0;  ///< Its place.
    std::size_t commit = 0;     ///< As `judge` takes it. The seal is just before.
  };

  [[nodiscard]] Connection& connection() const { return tenure_.connection<Connection>(); }
  [[nodiscard]] bool is_lent() const { return tenure_.has_connection() && connection().is_lent(); }
  Task<> take_connection();
  [[nodiscard]] Script script_for(Statement statement, const Reading& reading, Author author) const;
  Task<StepResult> resolve(StepResult unknown, const Reply& reply, std::string transaction_id);
  Task<> hold();
  Task<Reply> run_held(Statement statement);

  Server& server_;
  Tenure& tenure_;
  const Traces& traces_;
  Mode mode_ = Mode::each_alone;
};

}  // namespace troth::postgres
