#pragma once

#include "resources/mariadb/server.hpp"

namespace troth::mariadb {

/// One transaction's work on one connection, which it takes at its first statement and never replaces.
class MariaDbBranch final : public Branch {
 public:
  MariaDbBranch(Resource& resource, BranchContext context, Server& server)
      : Branch(resource, std::move(context)), server_(server) {}
  ~MariaDbBranch() override;

  Task<SqlResult> exec(Statement statement);

  [[nodiscard]] std::exception_ptr failure() override { return failure_; }
  Task<> set_savepoint(std::size_t depth) override;
  Task<> rollback_to_savepoint(std::size_t depth) override;
  Task<> release_savepoint(std::size_t depth) override;

  Task<Work> end_work() override;
  Task<std::string> prepare() override;
  Task<> commit_one_phase() override;
  Task<> rollback() override;
  Task<Ending> commit_prepared() override { return finish(Ending::committed); }
  Task<Ending> rollback_prepared() override { return finish(Ending::rolled_back); }

 private:
  [[nodiscard]] Connection& connection() const { return lease_->connection(); }
  [[nodiscard]] Limits reply_limits() const { return server_.reply_limits(&context().aborted); }
  [[nodiscard]] std::string opening() const;
  Task<> catch_up();
  Task<> judge(const Reply& reply);
  Task<> check_for_lasting_writes();
  void note_flags(const Reply& reply);
  [[noreturn]] void fail(const std::exception_ptr& error, bool is_final);
  Task<Ending> finish(Ending ending);
  Task<> give_back_connection();

  Server& server_;
  std::unique_ptr<Pool::Lease> lease_;
  std::size_t savepoints_ = 0;
  std::size_t sent_savepoints_ = 0;  // The rest wait for a statement.
  bool begun_ = false;
  bool wrote_ = false;
  bool may_have_written_ = false;
  bool opened_a_lasting_table_ = false;  // To write, and its engine cannot roll back.
  bool changed_session_ = false;
  std::exception_ptr failure_;
  bool failure_is_final_ = false;
};

}  // namespace troth::mariadb
