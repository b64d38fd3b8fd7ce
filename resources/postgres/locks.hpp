#pragma once

#include <troth/errands.hpp>
#include <troth/resource.hpp>

#include <atomic>
#include <mutex>

namespace troth::postgres {

class Server;

struct LockWait {
  std::string waiter;
  std::string holder;  ///< A session, or else the id of a prepared transaction.
  bool is_prepared;
  bool is_stale;  ///< It was prepared some seconds ago, so something keeps it from its end.
  std::string server;
};

/// Who waits for whose locks in the database.
Task<std::vector<LockWait>> lock_waits(Server& server);

/// The name in Waits of a session that has no pooler. `server` is the time at which that started.
[[nodiscard]] std::string party_of(const std::string& server, const std::string& process);

/// Tells the deadlock detector what a server's transactions wait for. Thread-safe.
///
/// Behind a pooler there is a deadlock that cannot even be looked at: the waiters for a prepared branch's
/// locks can take every session of the pooler, so that nobody can finish the branch, or ask about it. When
/// the question goes unanswered for long, this process's waiters are reported as deadlocked, and so make
/// room.
class LockWatch {
 public:
  explicit LockWatch(Server& server) : server_(server) {}

  Task<Waits> look(Duration patience);

  /// Whether a prepared branch is waiting for a session.
  void set_unfinished_branch(bool waits) { has_unfinished_branch_ = waits; }

 private:
  using Question = Errand<std::vector<LockWait>>;

  [[nodiscard]] Question ask();
  void note_answer(const std::vector<LockWait>& locks);
  [[nodiscard]] bool has_starved();
  [[nodiscard]] Waits make_room(Duration patience);

  Server& server_;
  std::atomic<bool> has_unfinished_branch_ = false;
  std::mutex mutex_;
  std::optional<Question> question_;
  Deadline unanswered_since_ = no_deadline;
  bool saw_stale_holder_ = false;
};

}  // namespace troth::postgres
