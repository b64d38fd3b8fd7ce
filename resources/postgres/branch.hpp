#pragma once

#include "resources/postgres/agenda.hpp"
#include "resources/postgres/loan.hpp"
#include "resources/postgres/server.hpp"
#include "resources/postgres/sql_text.hpp"
#include "resources/postgres/vouching.hpp"
#include "resources/sql/branch.hpp"

#include <troth/database.hpp>

namespace troth::postgres {

/// BEGIN, savepoints and deferred statements wait, and travel with the next statement or the prepare.
class PostgresBranch final : public sql::Branch {
 public:
  PostgresBranch(Resource& resource, BranchContext context, Server& server)
      : sql::Branch(resource, std::move(context), server), server_(server) {}

  Task<Reply> run(Statement statement);
  Task<Reply> run_own(Statement statement, Database::Numbering numbering);
  Task<pqxx::result> exec(Statement statement);
  Task<> defer(Statement statement, std::optional<std::size_t> rows);
  Task<std::shared_ptr<pqxx::dbtransaction>> lend();

  [[nodiscard]] std::exception_ptr failure() override;
  Task<> set_savepoint(std::size_t depth) override;
  Task<> rollback_to_savepoint(std::size_t depth) override;
  Task<> release_savepoint(std::size_t depth) override;

  Task<> before_one_phase() override;
  /// The server that a statement of Troth's own would reach, with the connection's rights. Null if none.
  [[nodiscard]] const Identity* unrestricted_server() const;
  /// Commits in one phase. The statement travels with the COMMIT, and its failure prevents that.
  Task<> commit_after(Statement last) { return commit_by(send_commit_after(std::move(last))); }
  Task<> rollback() override;
  Task<bool> abort() override;

 private:
  static constexpr const char* start_time_column = "extract(epoch FROM pg_catalog.transaction_timestamp())";

  /// One round trip.
  struct Trip {
    std::vector<Request> requests{};  ///< What was pending, and then what was given.
    std::size_t given = 0;            ///< Where that starts.
    Conversation conversation{};
    std::exception_ptr flaw{};  ///< The first, of what was pending.
  };

  /// A one-phase commit that is unknown.
  struct Doubt {
    Identity server{};
    bool has_taken_effect = false;
  };

  // branch_exchange.cpp
  [[nodiscard]] Connection& connection() const { return static_cast<Connection&>(lease().connection()); }
  [[nodiscard]] std::string begin_command() const;
  [[nodiscard]] bool has_deferred() const { return agenda_.has_deferred(); }
  /// Sends what is pending, and then these.
  Task<Trip> exchange(std::vector<Request> requests, Limits limits);
  /// The same, for requests that are no durable step. At an error it fails the branch, and throws.
  Task<std::vector<Reply>> send(std::vector<Request> requests, Limits limits);
  /// The same, followed by the question what the transaction has done so far.
  Task<std::vector<Reply>> send_and_probe(std::vector<Request> requests, Limits limits);
  void add_beginning(std::vector<Request>& batch) const;
  Task<Conversation> begin_with(std::vector<Request>& rest, Limits limits);
  [[nodiscard]] std::exception_ptr flaw_in(const Pending& pending, const Request& request,
                                           const Reply& reply) const;

  // branch_work.cpp
  [[nodiscard]] Reading admit(const Statement& statement);
  /// Adds a statement of Troth's own, with the connection's rights. Gives its place.
  std::size_t add_own(std::vector<Request>& batch, Statement statement) const;
  [[nodiscard]] Request set_tripwire();
  Task<> flush_if_lent();
  void throw_if_failed();

  // branch_alone.cpp
  enum class Author { user, troth };
  Task<Reply> run_alone(Statement statement, Reading reading, Author author);
  Task<> hold();
  Task<Reply> run_held(Statement statement);
  Task<bool> may_have_committed_abroad(const Reply& error);
  Task<> set_modes_for_a_loan();
  Task<> take_connection_alone();

  // branch_end.cpp
  [[nodiscard]] bool may_have_run_code() const;
  /// What must follow the end of the transaction in the same round trip. It may be nothing.
  void add_sweep(std::vector<Request>& batch, Sweep::After after) const;
  /// An error skips that sweep, and a pooler then takes the session back as it is.
  void add_sweep_for_an_error(std::vector<Request>& batch) const;
  [[nodiscard]] bool has_work() const override { return has_begun() || has_deferred(); }
  Task<Work> assess_work() override;
  Task<StepResult> send_prepare() override;
  [[nodiscard]] std::string receipt() const override { return prepared_.receipt; }
  Task<StepResult> send_commit() override { return send_commit_after(std::nullopt); }
  Task<StepResult> send_commit_after(std::optional<Statement> last);
  Task<StepResult> look_up_commit(StepResult unknown) override;
  Task<StepResult> send_finish(Ending ending, Limits limits) override;
  Task<Ending> look_up_ending(Ending intent) override;
  Task<> send_rollback() override;
  Task<> settle_loan();
  Task<> send_deferred();
  Task<> look_for_foreign_writes();
  [[nodiscard]] bool has_label() const;

  Server& server_;
  std::unique_ptr<Loan> loan_;
  Agenda agenda_;
  Vouching vouching_;
  bool work_has_ended_ = false;
  bool wrote_ = false;
  bool is_restricted_ = false;
  /// What the user has run. Even a plain statement can call code, through a view or a trigger.
  enum class Ran { nothing, plain_statements, anything } ran_ = Ran::nothing;
  bool drew_last_ = false;   // A statement of Troth's own was the last that may have used a sequence.
  bool is_held_ = false;     // It has no transaction, and keeps a pooler's session read-only by one.
  bool was_probed_ = false;  // Then it has a snapshot, and its marks.
  /// A foreign server commits before this one does, and so may have done that when the commit fails.
  enum class Foreign { none, unchecked, written } foreign_ = Foreign::none;
  std::string transaction_id_;      // The server's own. Empty until it has assigned one.
  std::string start_time_;          // Of a lent transaction. It tells whether that is still the same one.
  std::size_t depth_ = 0;           // How many savepoints are set.
  std::size_t tripwire_depth_ = 0;  // A return to this savepoint, or an outer one, closes the tripwire.
  std::size_t tripwires_ = 0;
  Seal seal_;
  Participant prepared_;
  Semaphore::Permit pin_;
  Doubt doubt_;
};

}  // namespace troth::postgres
