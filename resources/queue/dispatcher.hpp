#pragma once

#include "resources/queue/records.hpp"
#include "storage/store.hpp"

#include <troth/queue.hpp>

#include <atomic>
#include <map>
#include <mutex>
#include <set>

namespace troth::queue {

/// Hands each stored message to one consumer at a time. Who holds what is kept in memory only: after a
/// restart, just the prepared branches hold messages. Thread-safe.
class Dispatcher {
 public:
  /// It passes over the messages before `first_id`.
  Dispatcher(const storage::Store& store, std::uint64_t first_id) : store_(store), first_id_(first_id) {}

  /// Before any `take`.
  void hold(const Place& place);

  /// Gives nothing once the deadline passes, `interrupt` is set, or it has wound down.
  Task<std::optional<Message>> take(const std::string& topic, Deadline deadline, const Event& interrupt);
  /// The same with no wait, and no rest.
  [[nodiscard]] std::optional<Message> take_now(const std::string& topic);

  /// Frees messages that were taken or held. Those that have left the store since are passed over.
  void put_back(const std::vector<Place>& places, Duration pause = Duration::zero());

  /// A consumer of the topic has met an outage, and the next would too. So `take` rests first, for longer
  /// each time. It does not say that there is no message, which a consumer could take for the end of its
  /// work.
  void rest(const std::string& topic);

  void wind_down();
  [[nodiscard]] bool has_wound_down() const { return has_wound_down_; }

  /// Wakes the consumers of a topic that has new messages, or of all.
  void announce(const std::string& topic);
  void announce_all();

 private:
  /// Messages before the cursor are gone, taken or returned. So no receive walks over consumed ones.
  struct Topic {
    std::uint64_t cursor = 0;
    std::set<std::uint64_t> returned;
    std::set<std::uint64_t> held_ahead;
    std::multimap<Deadline, std::uint64_t> paused;
    Deadline rests_until{};
    Duration rest{};
    Event arrival;
  };

  [[nodiscard]] std::optional<Message> take_locked(const std::string& name, Topic& topic);
  static void release(Topic& topic, std::uint64_t id);
  [[nodiscard]] Message deliver(const Place& place, std::string body) const;

  const storage::Store& store_;
  std::uint64_t first_id_;
  std::atomic<bool> has_wound_down_ = false;
  std::mutex mutex_;
  std::map<std::string, Topic> topics_;
};

}  // namespace troth::queue
