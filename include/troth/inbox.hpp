#pragma once

// For the consumer of messages that may come twice. Link troth::outbox. See docs/outbox.md.

#include <troth/database.hpp>
#include <troth/scope.hpp>

#include <memory>
#include <string>

namespace troth {

namespace tables {
class Marks;
}

struct InboxOptions {
  /// How long an id is remembered. It must exceed the longest time between two deliveries of one message.
  Duration keep = std::chrono::days{7};
};

/// Remembers message ids, by a row in the transaction that acts on the message. It creates its table on first
/// use. Thread-safe. Destroy it before the manager.
class Inbox {
 public:
  /// Inboxes of different names do not see each other's ids. Throws ConfigError.
  Inbox(Database& database, const std::string& name, const InboxOptions& options = {});
  ~Inbox();

  /// Whether to act on the message, in this same scope. It is false once a transaction that got true has
  /// committed. An id is 1 to 255 bytes.
  [[nodiscard]] bool admit(Scope& scope, std::string id) {
    return block_on(async_admit(scope, std::move(id)));
  }
  Task<bool> async_admit(Scope& scope, std::string id);

  /// Removes the old rows now, and says how many. `admit` does that by itself, a few at a time.
  std::size_t prune();

 private:
  std::unique_ptr<tables::Marks> marks_;
};

}  // namespace troth
