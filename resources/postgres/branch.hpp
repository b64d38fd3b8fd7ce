#pragma once

#include "resources/postgres/loan.hpp"
#include "resources/postgres/server.hpp"
#include "resources/postgres/sql_text.hpp"

namespace troth::postgres {

/// One transaction's work on one connection, which it takes at its first statement and never replaces.
/// BEGIN, savepoints and deferred statements wait, and travel with the next statement or the prepare.
class PostgresBranch final : public Branch {
 public:
  PostgresBranch(Resource& resource, BranchContext context, Server& server)
      : Branch(resource, std::move(context)), server_(server) {}
  ~PostgresBranch() override;

  Task<Reply> run(Statement statement);
  Task<pqxx::result> exec(Statement statement);
  Task<> defer(Statement statement, std::optional<std::size_t> rows);
  Task<std::shared_ptr<pqxx::dbtransaction>> lend();

  [[nodiscard]] std::exception_ptr failure() override;
  Task<> set_savepoint(std::size_t depth) override;
  Task<> rollback_to_savepoint(std::size_t depth) override;
  Task<> release_savepoint(std::size_t depth) override;

  Task<Work> end_work() override;
  Task<std::string> prepare() override;
  Task<> before_one_phase() override { return send_deferred(); }
  Task<> commit_one_phase() override { return commit_after(std::nullopt); }
  /// The server that a statement of Troth's own would reach, with the connection's rights. Null if none.
  [[nodiscard]] const Identity* unrestricted_server() const;
  /// Commits in one phase. The statement travels with the COMMIT, and its failure prevents that.
  Task<> commit_after(std::optional<Statement> last);
  Task<> rollback() override;
  Task<bool> abort() override;
  Task<Ending> commit_prepared() override { return finish(Ending::committed); }
  Task<Ending> rollback_prepared() override { return finish(Ending::rolled_back); }

 private:
  static constexpr const char* start_time_column = "extract(epoch FROM pg_catalog.transaction_timestamp())";

  struct Pending {
    Request request;
    std::size_t sets_savepoint = 0;
    bool is_deferred = false;
    std::optional<std::size_t> rows{};  ///< That it must change.
  };

  // branch_work.cpp and branch_exchange.cpp
  [[nodiscard]] Connection& connection() const { return lease_->connection(); }
  [[nodiscard]] Limits statement_limits() const { return {no_deadline, &context().aborted}; }
  [[nodiscard]] std::string begin_command() const;
  Task<> take_connection();
  struct Exchange {
    std::vector<Reply> replies;  ///< To the requests that were given.
    std::exception_ptr error{};  ///< The first, of those or of what was pending.
    bool is_in_the_preamble = false;
  };
  /// Sends what is pending, and then these.
  Task<Exchange> exchange(std::vector<Request> requests, Limits limits);
  /// The same, but fails the branch and throws at an error.
  Task<std::vector<Reply>> send(std::vector<Request> requests, Limits limits);
  void add_beginning(std::vector<Request>& batch) const;
  Task<std::vector<Reply>> begin_with(std::vector<Request>& rest, Limits limits);
  [[nodiscard]] std::exception_ptr flaw_in(const Pending& pending, const Reply& reply) const;
  [[nodiscard]] bool has_deferred() const;
  [[nodiscard]] Reading admit(const Statement& statement);
  [[nodiscard]] static Request ask_transaction_id();
  Task<Reply> run_alone(Statement statement);
  [[nodiscard]] Request set_tripwire();
  Task<> flush_if_lent();
  void fail(const std::exception_ptr& error, bool is_final);
  void throw_if_failed();

  // branch_end.cpp
  Task<> settle_loan();
  Task<> send_deferred();
  [[nodiscard]] bool has_label() const;
  Task<Ending> finish(Ending ending);
  Task<> give_back_connection();
  [[nodiscard]] std::exception_ptr rolled_back_instead() const;

  Server& server_;
  std::unique_ptr<Pool::Lease> lease_;
  std::unique_ptr<Loan> loan_;
  std::vector<Pending> pending_;
  bool begun_ = false;
  bool work_has_ended_ = false;
  bool wrote_ = false;
  bool is_restricted_ = false;
  bool changed_session_ = false;    // Something on the connection may outlast the transaction.
  std::string transaction_id_;      // The server's own. Empty until it has assigned one.
  std::string start_time_;          // Of a lent transaction. It tells whether that is still the same one.
  std::size_t depth_ = 0;           // How many savepoints are set.
  std::size_t tripwire_depth_ = 0;  // A return to this savepoint, or an outer one, closes the tripwire.
  std::size_t tripwires_ = 0;
  std::exception_ptr failure_;
  bool failure_is_final_ = false;
};

}  // namespace troth::postgres
