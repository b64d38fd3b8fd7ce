#pragma once

#include "resources/mariadb/server.hpp"
#include "resources/mariadb/sql_text.hpp"
#include "resources/sql/branch.hpp"

namespace troth::mariadb {

class MariaDbBranch final : public sql::Branch {
 public:
  MariaDbBranch(Resource& resource, BranchContext context, Server& server)
      : sql::Branch(resource, std::move(context), server), server_(server) {}

  Task<SqlResult> exec(Statement statement);
  Task<SqlResult> exec_own(Statement statement, Database::Numbering numbering);

  Task<> set_savepoint(std::size_t depth) override;
  Task<> rollback_to_savepoint(std::size_t depth) override;
  Task<> release_savepoint(std::size_t depth) override;
  Task<> rollback() override;

 private:
  Task<Work> assess_work() override;
  Task<sql::Vote> send_prepare() override;
  [[nodiscard]] std::string receipt() const override { return connection().first_log_position(); }
  Task<sql::StepResult> send_commit() override;
  Task<sql::StepResult> send_finish(Ending ending, Limits limits) override;
  Task<> send_rollback() override;

  [[nodiscard]] Connection& connection() const { return tenure_.connection<Connection>(); }
  /// Troth's own transactions are never prepared, and a crash must not leave them so.
  [[nodiscard]] bool uses_xa() const { return !server_.is_reserved_for_own_work(); }
  [[nodiscard]] std::string opening() const;
  Task<Reply> script(std::string sql) { return connection().script(std::move(sql), tenure_.reply_limits()); }
  /// The same, for what no abort may cut short.
  Task<Reply> script_to_the_end(std::string sql) {
    return connection().script(std::move(sql), server_.reply_limits());
  }
  /// The same as `script`. An error dooms the branch.
  Task<Reply> require(std::string sql);
  Task<> catch_up(std::string also = "");
  Task<SqlResult> run(const Statement& statement, const Reading& reading);
  Task<> step_aside(Database::Numbering numbering);
  Task<Reply> run_alone(const Statement& statement);
  Task<> kill_query_when_aborted(const Event& done, const Event& cut);
  Task<> check(const Reply& reply);
  Task<> check_for_lasting_writes();
  Task<bool> shows_a_lasting_write(Reply rollback);
  void note_flags(const Reply& reply);

  Server& server_;
  std::size_t savepoints_ = 0;
  std::size_t sent_savepoints_ = 0;  // The rest wait for a statement.
  std::string way_back_;             // What undoes the traces of Troth's own statements.
  bool wrote_ = false;
  bool has_temporary_table_ = false;
  bool goes_by_flags_ = false;           // The latest check for a lasting write could set no savepoint.
  bool opened_a_lasting_table_ = false;  // To write, and its engine cannot roll back.
  bool kept_a_lasting_write_ = false;    // The rollback said so.
};

}  // namespace troth::mariadb
