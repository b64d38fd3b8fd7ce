#pragma once

#include "resources/pool.hpp"
#include "resources/postgres/connection.hpp"

#include <troth/pool_options.hpp>
#include <troth/resource.hpp>

#include <set>

namespace troth::postgres {

using Pool = resources::Pool<Connection>;

using resources::own_connections;
using resources::tag_of;

/// One database: its pool, and what Troth asks of it outside any branch. That uses connections of its
/// own, so phase two and recovery never wait for transactions. Thread-safe.
class Server {
 public:
  Server(const ResourceContext& context, const std::string& url, const PoolOptions& options);

  [[nodiscard]] const std::string& name() const { return name_; }
  [[nodiscard]] std::string address() const { return url_.address(); }
  [[nodiscard]] const PoolOptions& options() const { return options_; }
  [[nodiscard]] std::string slots_hint() const;
  [[nodiscard]] Pool& pool() { return pool_; }
  [[nodiscard]] Limits reply_limits(const Event* interrupt = nullptr) const {
    return {after(options_.reply_timeout), interrupt};
  }

  /// The application_name by which recovery knows a session of that run.
  [[nodiscard]] std::string label_of(RunId run) const;

  /// What to do about a failed PREPARE TRANSACTION, or nothing.
  [[nodiscard]] std::string prepare_hint(const Reply& reply) const;

  Task<Scan> scan(const ScanRequest& request);
  Task<Ending> finish(const Xid& xid, Ending ending);
  Task<Ending> inquire(const Participant& participant);
  /// `history` is the timeline on which the commit was seen. Another one proves nothing about it.
  Task<> make_durable(std::string history);
  /// For what `inquire` has seen.
  Task<> make_durable();
  Task<Waits> waits(Duration patience);

  /// How a one-phase commit whose reply was lost has ended. Throws if that cannot be known.
  Task<Ending> learn_fate(Identity before, std::string transaction_id);

  /// Throws for a reply that is not ok, unless it has one of the `expected` SQLSTATEs.
  Task<Reply> ask(Statement statement, std::vector<std::string_view> expected = {});

 private:
  struct Answer {
    Reply reply;
    bool skipped_standby;
    std::string history;
  };

  Task<std::unique_ptr<Connection>> connect(const Event* interrupt);
  Task<Answer> consult(Statement statement, std::vector<std::string_view> expected);
  Task<Answer> finish_as_owner(const Xid& xid, Ending ending);
  Task<> look_at_sessions(const ScanRequest& request, Scan& scan);

  std::string name_;
  std::function<RunId()> run_;
  Url url_;
  PoolOptions options_;
  Pool pool_;
  Pool own_pool_;
  std::mutex mutex_;
  std::set<std::string> inquired_histories_;
};

/// What Server::inquire needs to know of a prepared branch.
[[nodiscard]] std::string receipt_for(const std::string& transaction_id, const Identity& identity);

/// COMMIT PREPARED or ROLLBACK PREPARED.
[[nodiscard]] Statement finishing_statement(const Xid& xid, Ending ending);

}  // namespace troth::postgres
