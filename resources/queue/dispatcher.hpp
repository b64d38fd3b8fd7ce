#pragma once

#include "resources/queue/records.hpp"
#include "storage/store.hpp"

#include <troth/queue.hpp>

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

  /// Gives nothing once the deadline passes, or `interrupt` is set.
  Task<std::optional<Message>> take(const std::string& topic, Deadline deadline, const Event& interrupt);

  /// Frees messages that were taken or held. Those that have left the store since are passed over.
  void put_back(const std::vector<Place>& places);

  /// Wakes the consumers of a topic that has new messages, or of all.
  void announce(const std::string& topic);
  void announce_all();

 private:
  /// Messages before the cursor are gone, taken or returned. So no receive walks over consumed ones.
  struct Topic {
    std::uint64_t cursor = 0;
    std::set<std::uint64_t> returned;
    std::set<std::uint64_t> held_ahead;
    Event arrival;
  };

  [[nodiscard]] std::optional<Message> take_locked(const std::string& name, Topic& topic);
  [[nodiscard]] Message deliver(const Place& place, std::string body) const;

  const storage::Store& store_;
  std::uint64_t first_id_;
  std::mutex mutex_;
  std::map<std::string, Topic> topics_;
};

}  // namespace troth::queue
