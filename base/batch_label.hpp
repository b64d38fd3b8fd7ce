#pragma once

// The label in a batch's id, such as "shop__b12". No row has that id, so the label names a member, by how far
// its number is below the batch's. With the journal lost, that is all that an operator has to go by.

#include <troth/xid.hpp>

namespace troth::detail {

/// For a batch that has so far its manager's label. The member may be null.
[[nodiscard]] std::string batch_label(const TransactionId& batch, const TransactionId* member);

/// Nothing unless it is the id of a batch. Then the number of a member in the same run, or 0 if it names
/// none.
[[nodiscard]] std::optional<std::uint64_t> member_named_by(const TransactionId& id);

/// As TransactionId::label_for, but never one that passes for a batch's.
[[nodiscard]] std::string usual_label_for(std::string_view manager_name);

}  // namespace troth::detail
