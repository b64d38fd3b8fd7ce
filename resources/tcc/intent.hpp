#pragma once

#include <troth/notebook.hpp>
#include <troth/tcc.hpp>

namespace troth::tcc {

/// What a commit of its transaction does with a try.
enum class Sequel { confirm, nothing, cancel };

/// One try, from before it runs until it is confirmed or cancelled. docs/formats.md describes its note.
struct Intent {
  Note note;  ///< Without its content.
  std::string action;
  std::string payload;
  Sequel sequel = Sequel::confirm;

  /// Throws ResourceError if the note is no intent of this release.
  [[nodiscard]] static Intent from(Note note);
  [[nodiscard]] Note to_note() const;

  [[nodiscard]] Xid xid() const { return {note.transaction, Xid::branch_for(note.resource)}; }
  [[nodiscard]] TccCall call() const {
    return {to_string(xid()) + ":" + std::to_string(note.number), payload};
  }
};

}  // namespace troth::tcc
