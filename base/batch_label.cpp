#include "base/batch_label.hpp"

#include "base/xid_parts.hpp"

namespace troth::detail {
namespace {

constexpr std::string_view batch_mark = "__b";

std::optional<std::uint64_t> distance_in(std::string_view label) {
  const std::size_t mark = label.rfind(batch_mark);
  if (mark == std::string_view::npos) return std::nullopt;
  return parse_number(label.substr(mark + batch_mark.size()), 10);
}

}  // namespace

std::string batch_label(const TransactionId& batch, const TransactionId* member) {
  const bool can_name_it = member != nullptr && member->run == batch.run;
  std::string distance = std::to_string(can_name_it ? batch.sequence - member->sequence : 0);
  if (distance.size() > max_label - batch_mark.size()) distance = "0";
  return batch.label.substr(0, max_label - batch_mark.size() - distance.size()).append(batch_mark) + distance;
}

std::optional<std::uint64_t> member_named_by(const TransactionId& id) {
  const std::optional<std::uint64_t> distance = distance_in(id.label);
  if (!distance || *distance >= id.sequence) return std::nullopt;
  return *distance == 0 ? 0 : id.sequence - *distance;
}

std::string usual_label_for(std::string_view manager_name) {
  std::string label = TransactionId::label_for(manager_name);
  while (distance_in(label)) label.erase(label.rfind(batch_mark), 1);
  return label;
}

}  // namespace troth::detail
