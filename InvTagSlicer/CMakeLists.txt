set(MODULE_NAME InvTagSlicer)
get_filename_component(ROOT_DIR "${CMAKE_CURRENT_SOURCE_DIR}" DIRECTORY)

file(GLOB_RECURSE LIBRARY_SCRIPTS CONFIGURE_DEPENDS RELATIVE "${CMAKE_CURRENT_SOURCE_DIR}" "${MODULE_NAME}Lib/*.py")
slicerMacroBuildScriptedModule(
  NAME ${MODULE_NAME}
  SCRIPTS ${MODULE_NAME}.py ${LIBRARY_SCRIPTS}
  WITH_GENERIC_TESTS
  )

# The engine, with its weights and data, and the resources lie at the top of the repository. They go beside the module.
file(GLOB_RECURSE ENGINE_SCRIPTS CONFIGURE_DEPENDS RELATIVE "${ROOT_DIR}" "${ROOT_DIR}/InvTagLogic/*.py")
file(GLOB_RECURSE DATA_FILES CONFIGURE_DEPENDS RELATIVE "${ROOT_DIR}" "${ROOT_DIR}/InvTagLogic/*" "${ROOT_DIR}/Resources/*")
list(FILTER DATA_FILES EXCLUDE REGEX "\\.py$|/__pycache__/|/\\.")
list(APPEND DATA_FILES pyproject.toml) # lists the packages to install on the first run
ctkMacroCompilePythonScript(
  TARGET_NAME InvTagLogic
  SOURCE_DIR "${ROOT_DIR}"
  SCRIPTS "${ENGINE_SCRIPTS}"
  RESOURCES "${DATA_FILES}"
  DESTINATION_DIR "${CMAKE_BINARY_DIR}/${Slicer_QTSCRIPTEDMODULES_LIB_DIR}"
  INSTALL_DIR "${Slicer_INSTALL_QTSCRIPTEDMODULES_LIB_DIR}"
  NO_INSTALL_SUBDIR
  )

if(BUILD_TESTING)
  slicer_add_python_unittest(SCRIPT ${MODULE_NAME}.py)
endif()
