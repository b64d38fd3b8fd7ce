"""Builds examples/hello.cpp against the package, and runs it."""

from pathlib import Path
from tempfile import TemporaryDirectory

from conan import ConanFile
from conan.tools.build import can_run
from conan.tools.cmake import CMake, cmake_layout


class TrothTest(ConanFile):
    settings = "os", "arch", "compiler", "build_type"
    generators = "CMakeDeps", "CMakeToolchain"

    def requirements(self) -> None:
        self.requires(self.tested_reference_str)

    def layout(self) -> None:
        cmake_layout(self)

    def build(self) -> None:
        cmake = CMake(self)
        cmake.configure()
        cmake.build()

    def test(self) -> None:
        if can_run(self):
            with TemporaryDirectory() as data:
                self.run(f'"{Path(self.build_folder) / "hello"}" "{data}"', env="conanrun")
