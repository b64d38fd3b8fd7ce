#pragma once

#include "resources/postgres/conversation.hpp"

#include <troth/xid.hpp>

namespace troth::postgres {

/// What a transaction is known to have written. There is no I/O here.
class Footprint {
 public:
  /// Its writes to foreign tables. A foreign server commits before this one does, and so may have done that
  /// when the commit fails.
  enum class Foreign { none, unchecked, written };

  /// Asks for the server's id of the transaction, and whether it may write to a foreign table. It also marks
  /// the session.
  [[nodiscard]] static Request probe(RunId run);
  void hear_probe(const Reply& reply);
  /// Then it has a snapshot, and its marks.
  [[nodiscard]] bool was_probed() const { return transaction_id_.has_value(); }
  /// The server's own. Empty until a probe has shown one.
  [[nodiscard]] std::string transaction_id() const { return transaction_id_.value_or(""); }
  [[nodiscard]] bool has_id() const { return transaction_id_ && !transaction_id_->empty(); }

  void note_write() { access_ = Access::writes; }
  [[nodiscard]] bool wrote() const {
    return access_ == Access::writes || has_id() || foreign_ == Foreign::written;
  }

  [[nodiscard]] Foreign foreign() const { return foreign_; }
  void set_foreign(Foreign foreign) { foreign_ = foreign; }

 private:
  /// As the statements and their tags have it.
  enum class Access { reads, writes };

  Access access_ = Access::reads;
  Foreign foreign_ = Foreign::none;
  std::optional<std::string> transaction_id_;  // Nothing before the first probe.
};

}  // namespace troth::postgres
