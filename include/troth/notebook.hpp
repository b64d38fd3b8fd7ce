#pragma once

// The journal's storage for a resource that has no store of its own, such as a remote service.

#include <troth/task.hpp>
#include <troth/xid.hpp>

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace troth {

/// Something that a branch has begun, and that must be finished whatever becomes of its transaction.
struct Note {
  TransactionId transaction{};
  std::string resource{};
  std::uint64_t number = 0;  ///< Unique in the branch. With the two above, it names the note.
  std::chrono::sys_time<std::chrono::milliseconds> since{};
  std::string content{};
  /// Why the last attempt to finish it failed. `troth forget` removes only notes that have one.
  std::string obstacle{};

  friend bool operator==(const Note&, const Note&) = default;
};

/// Owned by the manager. All calls are thread-safe, and a change is durable when its task ends. The arguments
/// outlive the task. By default there are no notes, and a change throws IllegalState.
class Notebook {
 public:
  /// What Work::server and Scan::server must be, for a resource that keeps its branches as notes.
  [[nodiscard]] static std::string server_of(const std::string& resource) { return "journal/" + resource; }

  Notebook() = default;
  Notebook(const Notebook&) = delete;
  Notebook& operator=(const Notebook&) = delete;
  virtual ~Notebook() = default;

  /// For a running transaction. After an error the note may still appear, so that transaction must not
  /// commit.
  virtual Task<> add_note(const Note& note);
  /// Replaces a note. It does not bring back one that was removed.
  virtual Task<> amend_note(const Note& note);
  virtual Task<> remove_notes(const std::vector<Note>& notes);
  /// Those of one transaction, or all. The notes of a branch come together, in the order of their numbers.
  virtual Task<std::vector<Note>> notes(const std::optional<TransactionId>& transaction);
};

}  // namespace troth
