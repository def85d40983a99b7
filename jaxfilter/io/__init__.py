"""Reading and writing files: models, tissues, fields and results.

`formats` identifies a file by its content. The packages `tables`, `images` and `meshes` parse
each family of formats, and `fields` and `tissues` build the package's objects from their output.
"""
