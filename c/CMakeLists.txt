# Builds the libraries with cargo, and installs them with their headers, a CMake package and a pkg-config file.
cmake_minimum_required(VERSION 3.16)
project(tilio VERSION 0.1.0 LANGUAGES C)
include(CMakePackageConfigHelpers)

set(TILIO_PROFILE release CACHE STRING "cargo's profile: release or dev")
find_program(CARGO cargo HINTS "$ENV{HOME}/.cargo/bin")
if(NOT CARGO)
  message(FATAL_ERROR "cargo was not found. Install Rust with rustup")
endif()

set(target_dir "$ENV{CARGO_TARGET_DIR}")
if(NOT target_dir)
  set(target_dir "${PROJECT_SOURCE_DIR}/../target")
endif()
get_filename_component(target_dir "${target_dir}" ABSOLUTE)
string(REGEX REPLACE "^dev$" "debug" profile_dir "${TILIO_PROFILE}")
set(shared_library "libtilio_c${CMAKE_SHARED_LIBRARY_SUFFIX}")

add_custom_target(libraries ALL
  COMMAND "${CARGO}" build --locked -p tilio-c --profile "${TILIO_PROFILE}" --target-dir "${target_dir}"
  WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}"
  USES_TERMINAL)

configure_package_config_file(cmake/tilio-config.cmake.in tilio-config.cmake INSTALL_DESTINATION lib/cmake/tilio)
write_basic_package_version_file(tilio-config-version.cmake COMPATIBILITY AnyNewerVersion)
configure_file(cmake/tilio.pc.in tilio.pc @ONLY)

install(FILES "${target_dir}/${profile_dir}/${shared_library}" "${target_dir}/${profile_dir}/libtilio_c.a" DESTINATION lib)
install(DIRECTORY include/ DESTINATION include)
install(FILES "${PROJECT_BINARY_DIR}/tilio-config.cmake" "${PROJECT_BINARY_DIR}/tilio-config-version.cmake"
  DESTINATION lib/cmake/tilio)
install(FILES "${PROJECT_BINARY_DIR}/tilio.pc" DESTINATION lib/pkgconfig)
