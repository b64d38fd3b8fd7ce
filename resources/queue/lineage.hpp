#pragma once

#include "resources/queue/records.hpp"
#include "storage/store.hpp"

#include <troth/copyable_store.hpp>

#include <mutex>

namespace troth::queue {

/// Who a queue is, and which branches it can speak for. Thread-safe.
///
/// A copy of the files shows in the folder's fingerprint, and takes a new identity. A clone of the disk, or a
/// backup that is restored in place, does not show. So each prepare also gets a receipt, which only a folder
/// that has that prepare in its own past will honour.
class Lineage {
 public:
  /// With `has_peers`, the original of a copy may be at work on the same journal.
  Lineage(storage::Store& store, bool has_peers);

  [[nodiscard]] const std::string& identity() const { return identity_; }
  [[nodiscard]] Ancestry ancestry() const;
  /// For as long as it is an unconfirmed copy that brought messages or branches.
  [[nodiscard]] std::optional<std::string> warning() const;
  Task<> confirm_move();

  /// A copy leaves to the original what that may deliver or finish. A confirmation frees the branches at
  /// once, and the messages at the next opening.
  [[nodiscard]] std::uint64_t first_id_to_deliver() const { return first_id_to_deliver_; }
  [[nodiscard]] bool withholds(const std::string& xid) const;

  /// Adds the next receipt to the batch of a prepare, and gives it. Submit the batches in this order.
  [[nodiscard]] std::string add_receipt(storage::Batch& batch);
  /// Whether this folder has prepared the branch with that receipt.
  [[nodiscard]] bool has_issued(std::string_view receipt) const;

 private:
  void note_copy();
  [[nodiscard]] bool is_heir() const { return !has_peers_ || !provenance_.is_unconfirmed; }

  storage::Store& store_;
  bool has_peers_;
  std::string identity_;
  std::string opening_;
  std::uint64_t first_id_to_deliver_ = 0;

  mutable std::mutex mutex_;
  Provenance provenance_;
  std::uint64_t prepares_ = 0;
};

}  // namespace troth::queue
