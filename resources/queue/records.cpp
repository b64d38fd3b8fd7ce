#include "resources/queue/records.hpp"

#include "base/clock.hpp"
#include "storage/codec.hpp"

namespace troth::queue {

using storage::Decoder;
using storage::Encoder;

std::string opening_key(std::string_view opening) { return std::string{"o"}.append(opening); }
std::string topic_prefix(std::string_view topic) { return Encoder{message_prefix}.text(topic).take(); }
std::string message_key(const Place& place) {
  return Encoder{topic_prefix(place.topic)}.number(place.id).take();
}
std::string history_key(const Place& place) { return Encoder{"c"}.number(place.id).take(); }
std::string prepared_key(std::string_view xid) { return std::string{prepared_prefix}.append(xid); }

Place place_of(std::string_view message_key) {
  Decoder in{message_key.substr(message_prefix.size())};
  Place place;
  place.topic = in.text();
  place.id = in.number();
  return place;
}

std::string encode_history(const History& history) {
  return Encoder{}.number(history.returns).take() + history.origin;
}

History decode_history(const std::optional<std::string>& bytes) {
  if (!bytes) return {};
  return {Decoder{*bytes}.number(), bytes->substr(sizeof(std::uint64_t))};
}

std::string encode_prepared(const Effects& effects) {
  Encoder out;
  out.time(detail::timestamp()).number(effects.sends.size());
  for (const Outgoing& send : effects.sends) out.text(send.topic).text(send.body);
  out.number(effects.receives.size());
  for (const Place& place : effects.receives) out.text(place.topic).number(place.id);
  return out.take();
}

Prepared decode_prepared(std::string_view bytes) {
  Decoder in{bytes};
  Prepared prepared{};
  prepared.since = in.time();
  for (std::uint64_t left = in.number(); left > 0; --left) {
    Outgoing& send = prepared.effects.sends.emplace_back();
    send.topic = in.text();
    send.body = in.text();
  }
  for (std::uint64_t left = in.number(); left > 0; --left) {
    Place& place = prepared.effects.receives.emplace_back();
    place.topic = in.text();
    place.id = in.number();
  }
  in.finish();
  return prepared;
}

std::string encode_provenance(const Provenance& provenance) {
  Encoder out;
  out.text(provenance.fingerprint).number(provenance.earlier_identities.size());
  for (const std::string& identity : provenance.earlier_identities) out.text(identity);
  out.choice(provenance.is_unconfirmed).number(provenance.first_own_id);
  out.number(provenance.inherited_branches.size());
  for (const std::string& xid : provenance.inherited_branches) out.text(xid);
  return out.take();
}

Provenance decode_provenance(std::string_view bytes) {
  Decoder in{bytes};
  Provenance provenance{in.text()};
  for (std::uint64_t left = in.number(); left > 0; --left) provenance.earlier_identities.push_back(in.text());
  provenance.is_unconfirmed = in.choice(true);
  provenance.first_own_id = in.number();
  for (std::uint64_t left = in.number(); left > 0; --left) provenance.inherited_branches.insert(in.text());
  in.finish();
  return provenance;
}

}  // namespace troth::queue
