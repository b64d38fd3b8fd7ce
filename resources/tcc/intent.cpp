#include "resources/tcc/intent.hpp"

#include "storage/codec.hpp"

namespace troth::tcc {
namespace {

constexpr std::string_view format_tag = "tcc1";

}  // namespace

Intent Intent::from(Note note) {
  const std::string content = std::exchange(note.content, {});
  if (!content.starts_with(format_tag)) {
    throw ResourceError{"a note of transaction " + to_string(note.transaction) +
                        " is of another type of resource, or of a later release of Troth"
                        "\nhint: start the program that wrote it"};
  }
  storage::Decoder in{std::string_view{content}.substr(format_tag.size())};
  Intent intent{std::move(note), in.text(), in.text(), in.choice(Sequel::cancel)};
  in.finish();
  return intent;
}

Note Intent::to_note() const {
  Note full = note;
  full.content = storage::Encoder{format_tag}.text(action).text(payload).choice(sequel).take();
  return full;
}

}  // namespace troth::tcc
